"""The one home of distances, on which search, graphs, close pairs, codes and clustering stand.

- `metrics` has an object for each metric: how its rows are prepared, and how a kernel's *value*, such as a
  squared distance, becomes the distance that users see.
- `rows` holds checked rows with their metric; `hashes` turns hashes, as they are stored, into packed bits.
- `frame` centres and scales points, so that single precision serves them.
- `exact` measures pairs, and finds the true nearest rows or all within a radius.

The kernels are in cpp/distance/.
"""
