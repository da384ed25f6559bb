"""`ssrcps inspect`: print a certificate, and check it against its weights."""

import sys
from argparse import Namespace
from dataclasses import replace

from lightning_ssrcps import load_certificate
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import StaleCertificateError, warn


def run(args: Namespace) -> int:
    gains = None
    # Any other folder may be a Hugging Face model's, with a certificate in it.
    if any((args.path / name).exists() for name in ("classifier.json", "certificate.json")):
        certificate, gains = _check_folder(args)
    elif args.path.is_dir() and not (args.path / "ssrcps.json").exists():
        raise FileNotFoundError(
            f"{args.path} is not a calibrated classifier's folder, nor a certified model's: it has no "
            "classifier.json and no ssrcps.json."
        )
    else:
        certificate = load_certificate(args.path, args.name, allow_stale=True)  # stale reads as uncertified
    print(certificate.to_json() if args.json else certificate)
    if gains is not None:
        # With --json, standard output is exactly what Certificate.from_json reads.
        print(gains, file=sys.stderr if args.json else sys.stdout)
    return 0 if certificate.certified else 1


def _check_folder(args: Namespace) -> tuple[Certificate, str | None]:
    from lightning_ssrcps import llm
    from lightning_ssrcps.llm.progress import working
    from lightning_ssrcps.llm.storage.folder import SavedFolder

    saved = SavedFolder.read(args.path)
    with working("Starting"):
        certified_type = llm.CertifiedClassifier  # imports Lightning and transformers
    # Nothing is sent to a hosted model, so its recorded address does no harm here.
    hosting = {"base_url": saved.settings["address"]} if saved.settings["hosted"] else {}
    try:
        classifier = saved.build(args.model, args.tokenizer, **hosting)
        certified_type(classifier, saved.certificate, saved.first_step())
    except StaleCertificateError as error:
        caveats = (*saved.certificate.caveats, Caveat("stale", f"Stale: {error}"))
        return replace(saved.certificate, certified=False, caveats=caveats), None
    if saved.gains is None:
        return saved.certificate, None
    for message in saved.gains.warnings():
        warn(message)
    return saved.certificate, str(saved.gains)
