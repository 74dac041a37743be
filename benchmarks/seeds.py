"""The command line that the surveys share."""

import argparse


def survey_parser(docstring, cases):
    parser = argparse.ArgumentParser(description=docstring.splitlines()[0])
    parser.add_argument("--cases", type=int, default=cases)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--list", action="store_true", help="list the runs that fall short")
    return parser
