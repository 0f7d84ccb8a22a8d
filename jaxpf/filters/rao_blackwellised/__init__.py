"""The filter that joins the two families: each particle carries a Kalman filter."""
