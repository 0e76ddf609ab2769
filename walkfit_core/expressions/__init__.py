"""Model formulas and row filters, as closed expression trees.

    tree.py     the nodes, their limits, and how a tree is written out
    parser.py   from text to a tree
    terms.py    from a formula's tree to its terms, and to a coding of full rank

Nothing here reads a table, and no text is ever run as code. `tables/evaluation.py` interprets a tree.
"""
