"""The parts of the model: its transformation, nested effects and error distribution."""
