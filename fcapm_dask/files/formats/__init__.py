"""Tables that are no delimited text: frames, workbooks, JSON, Stata and SAS."""
