"""The precautionary rule's constants: finding them, and judging them on stocks that the search never saw."""
