"""Other solvers' model and policy files: Cassandra's `.pomdp`, APPL's `.pomdpx` and `.policyx`, and
pomdp-solve's `.alpha` and `.pg`.

Problems enter and leave through `problem_files`, which chooses the format:

    .pomdp   → pomdp_tokens → pomdp_parser                 → pomdp_reader  → problem → pomdp_writer
    .pomdpx  → xml_tree → pomdpx_variables → pomdpx_tables → pomdpx_reader → problem → pomdpx_writer

Both readers collect a file's entries in the sparse tables of `overlay`, whose rows `probability_rows` checks and turns
into operators. Policies take another path:

    solution → policy_export → policyx or pomdp_solve → a file → the same → file_policy

`spelling` converts numbers and names to and from text, `xml_repairs` mends what APPL would let pass, and `limits`
refuses what is too large.
"""
