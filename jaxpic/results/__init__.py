"""Results, their summaries and their plots. Import the public names from `jaxpic`."""
