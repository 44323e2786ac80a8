"""web3.py against a validator. Standard input has its URL, a key, and the compiled Probe."""

import json
import sys
from typing import Any

from web3 import Web3
from web3.exceptions import ContractLogicError
from web3.middleware import SignAndSendRawMiddlewareBuilder

given: dict[str, Any] = json.load(sys.stdin)
w3: Web3 = Web3(Web3.HTTPProvider(given["url"]))
account = w3.eth.account.from_key(given["key"])
w3.middleware_onion.inject(SignAndSendRawMiddlewareBuilder.build(account), layer=0)
w3.eth.default_account = account.address

creation = w3.eth.contract(abi=given["abi"], bytecode=given["bytecode"]).constructor().transact()
address: str = w3.eth.wait_for_transaction_receipt(creation)["contractAddress"]
probe = w3.eth.contract(address=address, abi=given["abi"])
watching = probe.events.Stored.create_filter(from_block="latest")
receipt = w3.eth.wait_for_transaction_receipt(probe.functions.store(7).transact())
reason: str | None = None
try:
    probe.functions.store(13).transact()
except ContractLogicError as error:
    reason = error.message

found = probe.events.Stored.process_receipt(receipt), probe.events.Stored.get_logs(from_block=0)
values: list[int] = [it["args"]["value"] for some in (*found, watching.get_new_entries()) for it in some]
json.dump({"events": values, "number": probe.functions.number().call(), "reason": reason}, sys.stdout)
