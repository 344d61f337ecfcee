name: exhaustive
max_candidates: 100000000 # refuse a larger search; a candidate is a table with one stage left open
