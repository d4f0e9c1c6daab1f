# The administrator uses the local table, and everyone else LDAP.
#
#     backend local
#     backend ldap ...
#     hooks script administrator.star

def authenticate(attempt):
    if attempt.name == "admin":
        return use("local")
    return use("ldap")
