"""Where a controller runs. Only this package joins the runtime to a device or to the mock."""
