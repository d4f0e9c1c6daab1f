package messages

// InputError tells the user what to do differently. It is their mistake, and neither a
// refusal nor a fault, so it is not audited.
type InputError struct{ Message Message }

func (e InputError) Error() string { return e.Message.String() }
