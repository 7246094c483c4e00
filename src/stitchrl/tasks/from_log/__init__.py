"""The recipe for a log of transitions: search on two thirds of it, then choose and judge on the rest.

`steps` lists the steps in order, and each other module holds one of them.
"""
