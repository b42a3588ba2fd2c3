"""The method interface, and the methods that belong to the engine."""
