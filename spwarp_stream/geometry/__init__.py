"""Homographies, robust fitting, projection surfaces and the vertex grid."""
