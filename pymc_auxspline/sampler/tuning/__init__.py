"""What a chain learns while it tunes, and then keeps fixed."""
