"""The inverted file: a coarse quantizer, lists of RaBitQ codes, and the rule by which a query stops."""
