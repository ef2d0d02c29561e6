"""jaxpomdp's own versioned files: saved problems and solutions.

`storage.save` has `stored_problems` turn a problem into a header and named arrays, adds the solution's own record if
there is one, and gives both to `archive`, which writes the zip file. `storage.load` goes back the same way.

Every key in these files is part of a stored format, and stays as it is whatever the classes are called.
"""
