"""The review desk: a store as a small web application. It holds no state but a cache of what cannot change."""
