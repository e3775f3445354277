"""All pairs within a radius, and near-duplicates, by locality-sensitive hashing.

`plan` has the law and chooses the keys; `points` holds rows and their codes;
`blocks` cuts the pairs into pieces of bounded work; `jobs` has the public functions; and `survey` helps to
choose a radius.
"""
