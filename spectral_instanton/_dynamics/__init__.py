"""The discrete map from noise to observable, and its derivatives."""
