"""The one-call functions, which join inputs, core and results. Import them from `jaxpic`."""
