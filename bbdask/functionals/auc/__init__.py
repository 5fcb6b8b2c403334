"""The area under the ROC curve."""
