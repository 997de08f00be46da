"""What mesh files hold. An `InputError` here continues a sentence that begins with the path."""
