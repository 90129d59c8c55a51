"""Files: images, transforms, points, meshes, tables and configuration."""
