"""The public functions behind the commands: files or arrays in, datasets or arrays out."""
