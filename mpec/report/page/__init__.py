"""The HTML report: blocks read from a result folder, and the page and files made of them."""
