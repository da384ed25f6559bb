"""`ssrcps serve`: a saved folder over HTTP."""

import os
from argparse import Namespace

from lightning_ssrcps.cli.common import hosting_options, usable_device, warn_if_uncertified
from lightning_ssrcps.llm.models.loading import require_extra
from lightning_ssrcps.llm.storage.folder import SavedFolder

# The first release read the second too: whoever sets it expects a locked server.
_KEY_VARIABLES = ("SSRCPS_API_KEY", "LIT_SERVER_API_KEY")


def run(args: Namespace) -> int:
    require_extra("serve", "fastapi", "uvicorn", "prometheus_client")
    from lightning_ssrcps.llm.server.auditing import Auditor
    from lightning_ssrcps.llm.server.messages import Settings
    from lightning_ssrcps.llm.server.queries import Limits
    from lightning_ssrcps.llm.server.running import serve
    from lightning_ssrcps.llm.server.supervisor import Supervisor

    if args.monitor_state is not None and not args.audit_share:
        raise ValueError("--monitor-state needs --audit-share.")
    api_key = _api_key()
    saved = SavedFolder.read(args.folder)
    warn_if_uncertified(saved.certificate)
    settings = Settings(
        folder=args.folder,
        certificate=saved.certificate.to_json(),
        model=args.model,
        tokenizer=args.tokenizer,
        device=str(usable_device(args.device)),
        batch_size=args.batch_size,
        timeout=args.timeout,
        audit_share=args.audit_share,
        hosting=hosting_options(args),
    )
    limits = Limits(args.max_request_bytes, args.max_text_chars, args.max_texts)
    auditor = Auditor(saved.certificate, args.false_alarm, args.monitor_state) if args.audit_share else None
    try:
        serve(Supervisor(settings, auditor), limits, api_key, args.host, args.port)
    finally:
        if auditor is not None:
            auditor.close()
    return 0


def _api_key() -> str | None:
    variable = next((name for name in _KEY_VARIABLES if name in os.environ), None)
    if variable is None:
        return None
    if not os.environ[variable].strip():
        raise ValueError(f"{variable} is empty. Give it a key, or unset it to serve without one.")
    return os.environ[variable].strip()
