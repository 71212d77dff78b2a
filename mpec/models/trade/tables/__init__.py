"""From tables of trade, production and labour to the balanced accounts of each year."""
