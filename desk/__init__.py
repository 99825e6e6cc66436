"""The review desk: a store as a small web application, with no state of its own."""
