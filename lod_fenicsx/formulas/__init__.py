"""The formula language of case files: from text to UFL expressions or to values at points."""
