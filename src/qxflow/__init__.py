"""qxflow"""
