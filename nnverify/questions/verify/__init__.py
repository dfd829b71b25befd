"""`verify`: does any input satisfy a VNN-LIB property?"""
