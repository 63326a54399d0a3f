"""Files for a forecast hub of the hubverse, as its `tasks.json` describes them."""
