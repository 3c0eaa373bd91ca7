"""From registered coflows to an order and to classes, and the store that keeps them."""
