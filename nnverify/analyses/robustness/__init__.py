"""`certify` and `verify`: can an input be fooled?"""
