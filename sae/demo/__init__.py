"""An invented country, with files as a statistical office would hold them."""
