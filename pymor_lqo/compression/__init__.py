"""From a full-order system to a small one that answers the same question."""
