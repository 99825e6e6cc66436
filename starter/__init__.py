"""First studies: the one that `init` writes for some data, and the demo's."""
