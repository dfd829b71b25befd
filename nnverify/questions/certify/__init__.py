"""`certify`: which inputs of a data set keep their label within a radius?"""
