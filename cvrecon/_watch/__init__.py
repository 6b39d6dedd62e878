"""`cvrecon watch`: carry a folder's acquisitions to one node. docs/watch.md has the rules."""
