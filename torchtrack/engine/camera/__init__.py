"""One camera's way from frames to results. `pipeline` joins the other steps."""
