"""Problems that no one chose: do solves keep the promises of the manual?"""
