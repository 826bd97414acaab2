"""What is found in one image: corners, keypoints with descriptors, segments and faint texture."""
