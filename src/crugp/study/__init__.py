"""The paper's simulation study and the figures of its theory."""
