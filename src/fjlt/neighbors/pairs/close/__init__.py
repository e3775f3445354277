"""All pairs within a radius, and near-duplicates, by locality-sensitive hashing.

- `jobs` has the public functions, and `survey` helps to choose a radius.
- `plan` has the law and chooses the keys; `covering` makes those that miss nothing.
- `search` works within one set: `points` holds rows and their codes, and `blocks` cuts the pairs into pieces
  of bounded work.
- `against` works between two: `sets` reads them piece by piece, and `tile` searches two pieces.
"""
