"""Runs aiosmtpd, and prints each mail as a line of JSON. Arguments: port, TLS mode, mechanism, certificate, key."""

import asyncio
import base64
import email
import email.policy
import json
import ssl
import sys

from aiosmtpd.smtp import SMTP, AuthResult, Envelope, LoginPassword, Session

PORT, TLS, MECHANISM, CERTIFICATE, KEY = sys.argv[1:]


class Printer:
    async def auth_XOAUTH2(self, server: SMTP, arguments: list[str]) -> AuthResult:
        if base64.b64decode(arguments[1]) == b"user=csf\x01auth=Bearer fresh\x01\x01":
            return AuthResult(success=True, auth_data="XOAUTH2")
        await server.challenge_auth('{"status":"401"}')
        return AuthResult(success=False, handled=False)

    async def handle_DATA(self, server: SMTP, session: Session, envelope: Envelope) -> str:
        mail = email.message_from_bytes(envelope.original_content or b"", policy=email.policy.default)
        seen = {
            "tls": TLS == "implicit" or session.ssl is not None,
            "mechanism": session.auth_data,
            "to": envelope.rcpt_tos,
            "headers": mail.keys(),
            "subject": mail["Subject"],
            "body": mail.get_content(),
        }
        print(json.dumps(seen), flush=True)
        return "250 kept"


def authenticate(server: SMTP, session: Session, envelope: Envelope, mechanism: str, data: object) -> AuthResult:
    return AuthResult(success=data == LoginPassword(b"csf", b"s3cret pass"), handled=False, auth_data=mechanism)


async def serve() -> None:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(CERTIFICATE, KEY)

    def new_connection() -> SMTP:
        return SMTP(
            Printer(),
            hostname="localhost",
            enable_SMTPUTF8=True,
            tls_context=context if TLS == "starttls" else None,
            authenticator=authenticate,
            auth_required=bool(MECHANISM),
            auth_require_tls=TLS == "starttls",
            auth_exclude_mechanism=[name for name in ("PLAIN", "LOGIN", "XOAUTH2") if name != MECHANISM],
        )

    implicit = context if TLS == "implicit" else None
    server = await asyncio.get_running_loop().create_server(new_connection, "127.0.0.1", int(PORT), ssl=implicit)
    await server.serve_forever()


asyncio.run(serve())
