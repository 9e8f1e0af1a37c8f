"""Integer programs, by branch and cut on linear programs that HiGHS solves."""
