"""The shapes that stock tables come in. Each module reduces one of them to `Records`.

`detect` tells them apart, `grid` finds a header and the rows under it, and `labelled` sorts series into stocks.
"""
