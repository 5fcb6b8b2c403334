"""What the public methods are built on."""
