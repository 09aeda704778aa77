"""Drawing only, so that restyling a figure never reruns the study."""
