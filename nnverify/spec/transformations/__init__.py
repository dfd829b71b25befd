"""What a camera does to an image: the parameters of each transformation, and enclosures of the images."""
