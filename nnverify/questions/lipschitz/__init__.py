"""`lipschitz`: how steep can a network be?"""
