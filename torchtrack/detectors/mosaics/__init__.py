"""What a network is shown: canvases on which parts of a frame lie side by side, each at its own scale."""
