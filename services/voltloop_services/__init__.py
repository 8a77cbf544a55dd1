"""The services, their hosts, the web page and the command line."""
