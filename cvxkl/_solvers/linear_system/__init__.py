"""The linear system of a Newton or interior-point step: analysed once, factored at each step."""
