# Lets each user log in a few times an hour, whichever backend knows them.
#
#     hooks script logins-per-hour.star

LIMIT = 5

# This hook runs only for a right password, so strangers cannot use up a user's
# logins. It also runs whenever a live session is checked again, which is no login.
def after_backend(attempt, user):
    if attempt.recheck:
        return None

    # The hour begins with the first login that is counted.
    key = json.encode(["logins", attempt.domain, user.username])

    # A dry run counts nothing, and gets the answer that a login would.
    count = store.get(key, 0) + 1 if attempt.dry_run else store.increment(key, ttl = time.hour)
    if count > LIMIT:
        return reject(
            "access_denied",
            detail = "more than %d logins in an hour" % LIMIT,
            message = "You have logged in %d times in the past hour. Try again later." % LIMIT,
        )
    return None
